import pytest

from dagrun import UsageError
from dagrun.settings import Settings, masked
from dagrun.store.address import Address, parse_address


@pytest.mark.parametrize(
    ("url", "fields"),
    [
        ("redis://host", {"hosts": (("host", 6379),)}),
        ("redis://[::1]:7/2", {"hosts": (("::1", 7),), "db": 2}),
        ("redis://me:a%2Fb@c@h", {"hosts": (("h", 6379),), "username": "me", "password": "a/b@c"}),
        ("unix:///run/a@b.sock?db=3", {"socket": "/run/a@b.sock", "db": 3}),
        (
            "sentinel://a,b:1/main/4",
            {"hosts": (("a", 26379), ("b", 1)), "service": "main", "db": 4},
        ),
    ],
)
def test_the_forms_of_a_url(url, fields):
    assert vars(parse_address(url)) == vars(Address(**fields))


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("valkey://:sesame@host", "scheme"),
        ("redis://:open/sesame@host", "percent-encoded"),
        ("redis://:sesame@host:port", "port"),
        ("redis://:sesame@host/zero", "not a number"),
        ("redis://:sesame@a,b", "Cluster"),
        ("sentinel://a?sentinel_password=sesame", "no service"),
        ("rediss://:sesame@host?ssl_ca_cert=x", "Did you mean 'ssl_ca_certs'"),
    ],
)
def test_a_bad_url_is_explained_without_its_password(url, cause):
    with pytest.raises(UsageError, match=cause) as raised:
        parse_address(url)
    assert "sesame" not in str(raised.value)


def test_every_password_in_a_url_is_found():
    url = "amqp://me:first;half@one;amqp://me:sec%40nd@two"
    assert masked(url) == "amqp://***@one;amqp://***@two"
    assert set(Settings("", url).passwords) == {"first;half", "sec%40nd", "sec@nd"}

"""Run a small pipeline on a local cluster, and draw the pictures in docs/images from it."""

import random
import time
from pathlib import Path

from dagrun import Dag, LocalCluster, context, task
from dagrun.display.pictures import run_svg, timeline_svg, waterfall_svg

IMAGES = Path(__file__).parent.parent / "docs" / "images"
VIEWS = {"run": run_svg, "timeline": timeline_svg, "waterfall": waterfall_svg}


@task
def list_shops() -> list[int]:
    time.sleep(0.3)
    return list(range(12))


@task(retries=2, backoff="400ms")
def fetch_rates() -> float:
    time.sleep(0.4)
    if context().attempt == 1:
        raise ConnectionError("the rates service hung up")
    return 1.1


@task
def fetch_orders(shop: int) -> int:
    time.sleep(random.Random(shop).uniform(0.2, 0.7))
    return 100 + shop


@task
def price(orders: list[int], rate: float) -> float:
    time.sleep(0.5)
    return sum(orders) * rate


@task
def forecast(orders: list[int]) -> float:
    time.sleep(0.8)
    return sum(orders) * 1.05


@task
def publish(revenue: float, outlook: float) -> str:
    time.sleep(0.3)
    return f"{revenue:.0f} now, {outlook:.0f} next"


def main() -> None:
    dag = Dag("nightly")
    orders = dag.map(fetch_orders, dag.add(list_shops))
    revenue = dag.add(price, orders, dag.add(fetch_rates))
    dag.add(publish, revenue, dag.add(forecast, orders))
    with LocalCluster(slots=4) as cluster:
        result = cluster.submit(dag).wait()
    worker = str(result.steps["publish"].worker)  # named after this machine
    IMAGES.mkdir(exist_ok=True)
    for name, draw in VIEWS.items():
        picture = draw(result).replace(worker, "worker-1")
        (IMAGES / f"{name}.svg").write_text(picture + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()

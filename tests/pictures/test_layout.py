from itertools import combinations

from hypothesis import given, settings
from hypothesis import strategies as st

from dagrun.display.pictures.layout import LayeredGraph


@st.composite
def graphs(draw):
    count = draw(st.integers(2, 14))
    edges = draw(st.lists(st.sampled_from(list(combinations(range(count), 2))), unique=True))
    each = {"min_size": count, "max_size": count}
    sections = sorted(draw(st.lists(st.integers(0, 2), **each)))
    sizes = draw(st.lists(st.tuples(st.integers(20, 200), st.integers(20, 80)), **each))
    return edges, sections, sizes


def overlap(a, b):
    return a[0] < b[0] + b[2] and b[0] < a[0] + a[2] and a[1] < b[1] + b[3] and b[1] < a[1] + a[3]


def crossings(layout):
    bends = {bend for r in layout.routes for bend in zip(r[::2], r[1::2], strict=True)}
    return sum(
        a[0] == c[0] and (a[1] - c[1]) * (b[1] - d[1]) < 0
        for (a, b), (c, d) in combinations(bends, 2)
    )


def place(edges):
    count = max(map(max, edges)) + 1
    return LayeredGraph(edges, [0] * count).place([(80, 40)] * count)


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(graphs(), st.booleans())
def test_nothing_overlaps_and_everything_points_forward(graph, downward):
    edges, sections, sizes = graph
    layout = LayeredGraph(edges, sections).place(sizes, downward=downward)
    nodes, along = layout.nodes, int(downward)

    for node, (width, height) in zip(nodes, sizes, strict=True):
        assert width <= node.width <= layout.width - node.x
        assert height <= node.height <= layout.height - node.y
        assert min(node.x, node.y) >= -0.5
    for a, b in combinations(range(len(nodes)), 2):
        assert not overlap(nodes[a], nodes[b])
        if sections[a] < sections[b]:
            assert nodes[a][along] + nodes[a][along + 2] < nodes[b][along]
    for (source, target), route in zip(edges, layout.routes, strict=True):
        positions = [point[along] for point in route]
        assert positions == sorted(positions)
        assert positions[0] == nodes[source][along] + nodes[source][along + 2]
        assert positions[-1] == nodes[target][along]
        for (x1, y1), (x2, y2) in zip(route[1::2], route[2::2], strict=False):
            assert not any(overlap((x1, y1, x2 - x1, y2 - y1), node) for node in nodes)


def test_a_shuffled_zigzag_is_untangled():
    tops, bottoms = [3, 0, 5, 1, 4, 2], [9, 6, 12, 8, 11, 7, 10]
    edges = sorted((top, bottoms[i + side]) for i, top in enumerate(tops) for side in (0, 1))
    assert crossings(place(edges)) == 0


def test_a_crossing_that_cannot_be_avoided_is_the_only_one():
    assert crossings(place([(0, 2), (0, 3), (1, 2), (1, 3)])) == 1


def test_a_chain_is_straight_and_so_is_the_edge_that_passes_it():
    layout = place([(0, 1), (1, 2), (2, 3), (3, 4), (0, 4)])
    assert len({node.y for node in layout.nodes[1:4]}) == 1
    assert len({y for _, y in layout.routes[-1][1:-1]}) == 1


def test_a_source_moves_up_to_the_step_that_needs_it():
    layout = place([(0, 2), (2, 3), (3, 4), (1, 4)])
    assert layout.nodes[1].x == layout.nodes[3].x

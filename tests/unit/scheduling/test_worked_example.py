"""The batch that docs/architecture.md fills."""

from dagrun import Dag, task
from tests.unit.scheduling.simulation import Simulation, worker


@task
def stage(*inputs):
    return 0


def test_a_batch_takes_a_child_and_a_ready_step_until_its_budget_is_spent():
    dag, sim = Dag(), Simulation(worker(slots=1))
    fetched = dag.add(stage.options(id="fetch", estimate="20ms"))
    parsed = dag.add(stage.options(id="parse", estimate="10ms"), fetched)
    dag.add(stage.options(id="load", estimate="30ms"), parsed)
    dag.add(stage.options(id="audit", estimate="35ms"))
    sim.submit(dag)

    [batch] = sim.dispatch()
    assert [(r.key, r.after) for r in batch.requests] == [
        ("fetch", ()),
        ("parse", (0,)),
        ("audit", ()),
    ]

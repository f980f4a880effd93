"""Compiled fits from one start each, whose kernels hand their results straight to each other.

Such a fit takes microseconds. A visit to the host between the start, the descent and the appraisal would leave the
device idle for a good part of that. The three kernels are those of any other search, and are compiled once for both.
"""

from jaxmort.engine.batches import Arrays, Batch, Chunks, blockwise, shape_for
from jaxmort.engine.descent import Plan
from jaxmort.engine.endpoints import appraisal, appraise
from jaxmort.engine.lanes import queue_shape, work_queue
from jaxmort.engine.starts import Starter
from jaxmort.engine.stopping import TOLERANCE, Noise, stopping_rule
from jaxmort.programs.compiled import compiled


def solve_from_first(plan: Plan, batch: Batch, starter: Starter, sketch: Batch) -> Arrays:
    """The arrays of the `Solution` of populations that each descend from the first start that their `sketch` offers."""
    capacity, solver_lanes = queue_shape(batch, len(starter.coordinates.free))
    lanes = shape_for(batch.rows)[1]
    chunks = Chunks.of(batch, capacity)

    offers = Chunks.of(sketch, capacity).launch(compiled(blockwise, Starter.offers, starter, lanes))
    at_starts = chunks.plus(theta=[offer.first for offer in offers])
    at_starts = at_starts._replace(shared=batch.shared | stopping_rule(TOLERANCE, plan.max_iterations))
    ends = at_starts.launch(compiled(work_queue, plan.method, plan.objective, solver_lanes))
    at_ends = chunks.plus(theta=[end.trial for end in ends], information=[end.information for end in ends])
    judged = at_ends.launch(compiled(blockwise, appraisal, plan.objective, lanes))

    found = plan.spikes.marked(chunks.joined(ends), Noise.of(batch.rows).floor)
    return appraise(plan.objective, batch, found, chunks.joined(judged))._asdict()

"""How often a population that is fitted alone reaches the best known optimum, law by law. Target: 98%.

The lone fits run side by side, each with the starts that it would have alone and none from the others. The best known
optimum is the lower of that and of a search with twice the starts, in which the schedules borrow from each other.
"""

import sys

import harness
import numpy as np

import jaxmort as jm
from jaxmort.engine.runner import Runner
from jaxmort.engine.status import is_converged
from jaxmort.problems.options import Options
from jaxmort.problems.preparation import prepare
from jaxmort.problems.search import Search

TARGET = 0.98
LEAST_STARTS = 32  # of the wider search
AGES_IN_WORDS = {
    "any short range": "60-69",
    "any adult range": "40+",
    "childhood, or 40+": "40+",
    "historical interest": "40+",
}


def ages_of(law):
    """The ages that the law is meant for, up to 98."""
    first, _, last = AGES_IN_WORDS.get(law.ages, law.ages).rstrip("+").partition("-")
    return int(first), min(int(last or 98), 98)


def share_reached(law, data):
    ages = ages_of(law)
    lone = Search(prepare(law, data, Options(ages=ages)), None, Runner(), alone=True)
    found, starts = lone.run(), lone.rounds[-1].stop
    wide = Search(prepare(law, data, Options(ages=ages, search=max(2 * starts, LEAST_STARTS))), None, lone.runner).run()
    best = np.fmin(found.deviance, wide.deviance)
    return starts, np.mean(is_converged(found.status) & (found.deviance <= 1.0002 * best + 0.05))


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("laws", nargs="*", help="by default all")
    parser.add_argument("--sample", type=int, default=100)
    args = parser.parse_args()
    data = harness.as_data(*harness.resized(*harness.schedules(args.hmd, 0, 98), args.sample), 0)
    short = []
    for name in args.laws or jm.laws.names():
        starts, share = share_reached(jm.laws.get(name), data)
        print(f"{name}: {share:.1%} from {starts} starts", flush=True)
        short += [name] * bool(share < TARGET)
    return harness.verdict({f"laws short of {TARGET:.0%}: {', '.join(short) or 'none'}": not short})


if __name__ == "__main__":
    sys.exit(main())

"""9,712 × 1,000 gamma-Gompertz-Makeham refits, with intervals for the parameters and e(65).

Targets: under 2 GB, and a time within 20% of ten times that of a tenth of the schedules. Compilation is left out of
the times, since it would flatter that ratio.
"""

import sys

import harness

import jaxmort as jm


def measure(deaths, exposure, count, replicates):
    def job(size):
        data = harness.as_data(*harness.resized(deaths, exposure, size), 30)
        fit = jm.fit("gamma_gompertz_makeham", data, progress=False)
        boot, refitting = harness.timed(lambda: fit.bootstrap(replicates, progress=False))
        boot.interval(progress=False)
        boot.interval("life_expectancy", [65], progress=False)
        return boot.stats["failed"].sum(), refitting

    job(min(count, 1000))  # large enough to be compiled
    return *harness.timed(lambda: job(count)), harness.peak_megabytes()


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--schedules", type=int, default=9712)
    parser.add_argument("--replicates", type=int, default=1000)
    args = parser.parse_args()
    data, pace = harness.schedules(args.hmd, 30, 99), []
    for count in (args.schedules // 10, args.schedules):
        (failed, refitting), seconds, peak = harness.in_fresh_process(measure, *data, count, args.replicates)
        print(
            f"{count:,} × {args.replicates:,}: {seconds:.1f} s, of which {refitting:.1f} s for refits "
            f"({count * args.replicates / refitting:,.0f} a second); {failed:,} failed; {peak:.0f} MB",
            flush=True,
        )
        pace.append(seconds / count)
    ratio = pace[1] / pace[0]
    return harness.verdict(
        {f"{peak:.0f} MB (2,000)": peak < 2000, f"{ratio:.2f} of linear (0.8-1.2)": abs(ratio - 1) <= 0.2}
    )


if __name__ == "__main__":
    sys.exit(main())

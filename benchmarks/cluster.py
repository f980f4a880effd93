"""What a bootstrap task costs the driver and the scheduler, on a Dask cluster on this machine. Needs the dask extra.

The driver and the scheduler share this process, so its processor time is the serial part of the job. A task's work
over that overhead is the number of cores that one driver can keep busy.
"""

import time

import harness
from distributed import Client, LocalCluster

import jaxmort as jm


class Metered:
    """A Dask client that notes the size of what it sends."""

    def __init__(self, client):
        self.client, self.nthreads, self.sent = client, client.nthreads, []

    def submit(self, function, task, **options):
        self.sent.append(len(task))
        return self.client.submit(function, task, **options)


def main():
    args = harness.parser(__doc__).parse_args()
    data = harness.as_data(*harness.resized(*harness.schedules(args.hmd, 30, 99), 2500), 30)
    fit = jm.fit("gamma_gompertz_makeham", data, progress=False)
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        fit.bootstrap(10, executor=client, progress=False)
        before = time.process_time()
        time.sleep(5)
        idle = (time.process_time() - before) / 5  # heartbeats and Dask's profiler, which do not grow with the work
        metered, before = Metered(client), time.process_time()
        _, seconds = harness.timed(lambda: fit.bootstrap(1000, executor=metered, progress=False))
        overhead, tasks = time.process_time() - before - idle * seconds, len(metered.sent)
    print(f"{tasks} tasks of {2.5e6 / tasks:,.0f} replicates, {sum(metered.sent) / tasks / 1024:.0f} kB sent for each")
    print(
        f"{1e3 * seconds / tasks:.1f} ms a task on one worker; "
        f"{1e3 * overhead / tasks:.1f} ms in the driver and scheduler"
    )
    print(f"one driver can keep about {seconds / overhead:.0f} cores busy")


if __name__ == "__main__":
    main()

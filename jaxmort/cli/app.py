"""The commands, their help, and how they end."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxmort import __version__
from jaxmort.cli import console, interrupts
from jaxmort.cli.flags import (
    Between,
    Cohorts,
    Covariance,
    Experience,
    Model,
    Output,
    Running,
    Source,
    Texts,
    Uncertainty,
    grouped,
    option,
)
from jaxmort.cli.wording import in_flags
from jaxmort.errors import InputError

# typer takes this class from click or from its own copy of click, by its version, and exports only this subclass.
_UsageError: Any = next(base for base in typer.BadParameter.__mro__ if base.__name__ == "UsageError")

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _examples(*lines: str) -> str:
    """Help that keeps its line breaks."""
    return "\n".join(["\b", "Examples:", *(f"  jaxmort {line}" for line in lines)])


@contextmanager
def _caching(running: Running) -> Iterator[None]:
    """Hold to `--no-cache` for a whole command."""
    if not running.no_cache:
        yield
        return
    import jax

    before, enabled = os.environ.get("JAXMORT_NO_CACHE", ""), jax.config.values["jax_enable_compilation_cache"]
    os.environ["JAXMORT_NO_CACHE"] = "1"
    jax.config.update("jax_enable_compilation_cache", False)  # the user may have turned on JAX's own
    try:
        yield
    finally:
        os.environ["JAXMORT_NO_CACHE"] = before
        jax.config.update("jax_enable_compilation_cache", enabled)


def _show_version(asked: bool) -> None:
    if asked:
        console.show(f"jaxmort {__version__}")
        raise typer.Exit


@app.callback(
    invoke_without_command=True,
    epilog=_examples(
        "fit makeham --example denmark --ages 30-99 --bootstrap 200 --plot --out results",
        "compare gompertz,makeham,kannisto deaths.csv --ages 60-99",
        "lifetable hmd/ --method hmd --out tables",
        "laws siler",
    ),
)
def _overview(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Fit mortality laws to one population or thousands. Each command has its own --help."""
    if context.invoked_subcommand is None:
        console.show(context.get_help())


@app.command(
    epilog=_examples(
        "fit makeham --example denmark --ages 30-99 --select year=2000-2012",
        "fit gamma_gompertz_makeham hmd/ --ages 30-99 --bootstrap 200 --plot --out results",
        "fit kannisto rates.xlsx --quantity mx --per 1000 --ages 80+ --predict life_expectancy=80,90",
        "fit makeham --example denmark --ages 50-98 --predict life_expectancy=65 --between sex=female,male",
        "fit gompertz people.csv --frailty gamma --origin 60 --formula 'a=sex + smoker'",
        "fit 'GM(1,2)' policies.csv --by sex --tests --standard table.csv --format xlsx --out study",
    )
)
@grouped
def fit(
    law: Annotated[str, typer.Argument(metavar="LAW", help="A name from `jaxmort laws`, or a sum: weibull+constant.")],
    source: Source,
    output: Output,
    model: Model,
    uncertainty: Uncertainty,
    between: Between,
    experience: Experience,
    running: Running,
    plot: Annotated[bool, option("--plot", None, "Also write the figures that suit the fit, as PNG.")] = False,
) -> int:
    """Fit a law to every population."""
    from jaxmort.cli.commands import fit_command

    with _caching(running):
        return fit_command.run(law, source, output, model, uncertainty, between, experience, running, plot)


@app.command(
    epilog=_examples(
        "compare gompertz,makeham,kannisto --example denmark --ages 60-99",
        "compare siler,heligman_pollard hmd/ --select sex=female --ages 0-95 --out ranks",
    )
)
@grouped
def compare(
    laws: Annotated[str, typer.Argument(metavar="LAW,LAW...", help="Two or more laws, with commas between them.")],
    source: Source,
    output: Output,
    model: Model,
    running: Running,
    covariance: Covariance = None,
) -> int:
    """Rank laws in each population by AIC and BIC."""
    from jaxmort.cli.commands import compare_command

    with _caching(running):
        return compare_command.run(laws, source, output, model, running, covariance)


@app.command(
    epilog=_examples(
        "lifetable --example denmark --select year=2012 --at 0,1,5-95:5",
        "lifetable hmd/ --method hmd --out tables",
        "lifetable --example denmark --select sex=male --between year=2012,1974 --at 0,1,15,40,65,80",
        "lifetable --example swedish_men_1983 --law makeham --out graduated",
    )
)
@grouped
def lifetable(
    source: Source,
    output: Output,
    *,
    method: Annotated[str | None, option("--method", "NAME", "observed (default), or hmd to smooth old ages.")] = None,
    at: Annotated[str | None, option("--at", "AGES", "The first ages of the rows, such as 0,1,5-95:5.")] = None,
    radix: Annotated[float, option("--radix", "NUMBER", "lx at the first age; by default 100000.")] = 100_000,
    sex: Annotated[str | None, option("--sex", "SEX", "female, male or total, for data that do not say.")] = None,
    law: Annotated[str | None, option("--law", "LAW", "Graduate the table by fitting this law.")] = None,
    level: Annotated[float | None, option("--level", "LEVEL", "Add intervals of ex at this confidence: 0.95.")] = None,
    covariance: Covariance = None,
    between: Annotated[
        Texts, option("--between", "KEY=FIRST,SECOND", "Split a difference in life expectancy by age: sex=female,male.")
    ] = None,
    plot: Annotated[bool, option("--plot", None, "Also draw the parts of --between, as PNG.")] = False,
    model: Model,
    running: Running,
) -> int:
    """Build life tables, from the data or from a fitted law.

    Without --out, the table goes to standard output as CSV; with --between, the parts of the difference do.
    """
    from jaxmort.cli.commands import lifetable_command

    with _caching(running):
        return lifetable_command.run(
            source,
            output,
            model,
            running,
            law,
            method=method,
            at=at,
            radix=radix,
            sex=sex,
            level=level,
            covariance=covariance,
            between=between,
            plot=plot,
        )


@app.command(epilog=_examples("survival worms.csv --by treatment --strata batch --plot --out curves"))
@grouped
def survival(
    source: Source,
    output: Output,
    *,
    between: Annotated[
        Texts,
        option("--between", "COLUMNS", "The groups to test, by default those of --by; or pairs, as in dose=10,50,0."),
    ] = None,
    strata: Annotated[
        Texts, option("--strata", "COLUMNS", "Compare groups only within these, such as a batch.")
    ] = None,
    since: Annotated[float | None, option("--since", "AGE", "Start the curves at this age.")] = None,
    level: Annotated[float, option("--level", "LEVEL", "The confidence of the intervals; by default 0.95.")] = 0.95,
    plot: Annotated[bool, option("--plot", None, "Also draw the curves, as PNG.")] = False,
) -> int:
    """Kaplan-Meier curves, medians and the log-rank test."""
    from jaxmort.cli.commands import survival_command

    return survival_command.run(source, output, between=between, strata=strata, since=since, level=level, plot=plot)


@app.command(
    epilog=_examples(
        "cohorts --example denmark --cohorts --select cohort=1900-1920 --ages 60-98 --covariance quasi",
        "cohorts hmd/ --cohorts --ages 0-89 --disaster-years 1918 --predict mean_frailty=50,80 --plot --out results",
    )
)
@grouped
def cohorts(
    source: Source,
    output: Output,
    model: Cohorts,
    uncertainty: Uncertainty,
    between: Between,
    running: Running,
    plot: Annotated[bool, option("--plot", None, "Also write the figures that suit the fit, as PNG.")] = False,
) -> int:
    """Fit Hansen's model of cohorts with frailty in a changing environment."""
    from jaxmort.cli.commands import cohorts_command

    with _caching(running):
        return cohorts_command.run(source, output, model, uncertainty, between, running, plot)


@app.command(epilog=_examples("laws", "laws heligman_pollard"))
def laws(law: Annotated[str | None, typer.Argument(help="The law to describe.")] = None) -> None:
    """List the laws, or describe one."""
    from jaxmort.cli.commands import laws_command

    console.show(laws_command.listing() if law is None else laws_command.details(law))


def _failure(error: OSError) -> str:
    return f"{Path(error.filename)}: {error.strerror}" if isinstance(error.filename, str) else str(error)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default the process's own, and return its exit status."""
    with warnings.catch_warnings():
        warnings.showwarning = console.warning_printer()
        try:
            with interrupts.reliably():
                status = app(arguments, prog_name="jaxmort", standalone_mode=False) or 0
        except _UsageError as error:
            command = error.ctx.command_path if error.ctx else "jaxmort"
            return console.fail(f"{error.format_message()} See `{command} --help`.", 2)
        except InputError as error:
            return console.fail(in_flags(error), 2)
        except OSError as error:
            return console.fail(_failure(error), 1)
        except MemoryError:
            return console.fail("out of memory; take fewer populations with --select, or fewer replicates", 1)
        except (KeyboardInterrupt, typer.Abort):
            status = 130
    if status == 130:
        console.tell("interrupted")
    return status

"""The `doctor` command."""

import json
import sys
from typing import TYPE_CHECKING, Any

import click

from jaxgarch.cli import options as shared
from jaxgarch.cli.options import Command

if TYPE_CHECKING:
    from jaxgarch.studies.checkup import DeviceCheck

_FAULT = 1


def _setting_lines(found: dict[str, Any]) -> list[str]:
    lines = [
        ", ".join(f"{name} {version}" for name, version in found["versions"].items()),
        f"Default device: {found['default'] or 'none'}",
        f"Kernel cache: {found['cache'] or 'off'}",
    ]
    if found["unused_gpus"]:
        names = ", ".join(found["unused_gpus"])
        lines.append(
            f"A GPU is present ({names}), but JAX cannot use it. {found['unused_because']}"
        )
    elif found["default"] == "cpu":
        lines.append("No NVIDIA GPU was found.")
    return [*lines, *([f"JAX could not start: {found['error']}"] if found["error"] else [])]


def _device_lines(check: "DeviceCheck", reference: bool) -> list[str]:
    from jaxgarch.studies.checkup import LENGTH, POINTS, SERIES

    against = "a plain NumPy loop" if reference else "the CPU"
    verdict = f"FAULT: {check.fault.rstrip('.')}" if check.fault else f"agrees with {against}"
    lines = ["", f"{check.device} ({check.kind}; kernels: {check.kernels}): {verdict}."]
    times = {
        f"ScoPe on {POINTS:,} points, n = {LENGTH:,}": check.scan,
        f"{SERIES:,} GARCH fits, n = {LENGTH:,}": check.fits,
        "Both for the first time, with compilation or loading": check.first_calls,
    }
    return lines + [f"  {work}: {x:.3g} s" for work, x in times.items() if x is not None]


@click.command(cls=Command)
@shared.flag("--json as_json", "Print one JSON document.", is_flag=True)
def doctor(as_json: bool) -> None:
    """Check that each device works, and time it.

    It prints the versions, devices and kernels in use, runs a short scan and a batch of fits on
    each device, and compares their results with the CPU's. A GPU compiles for a minute or two the
    first time. The exit status is 1 if a device fails or disagrees.

    \b
    Example:
      jaxgarch doctor
    """
    from jaxgarch.studies import checkup

    def show(lines: list[str]) -> None:
        if not as_json:
            click.echo("\n".join(lines))

    try:
        names, error = checkup.device_names(), None
    except (RuntimeError, AssertionError) as failure:
        names, error = [], str(failure) or "it found none of the platforms in JAX_PLATFORMS."
    found = {"versions": checkup.versions(), **checkup.surroundings(bool(names)), "error": error}
    show(_setting_lines(found))
    examination, checks = checkup.Checkup(), list["DeviceCheck"]()
    for name in names:
        checks.append(examination.of(name))
        show(_device_lines(checks[-1], all(x.fault for x in checks[:-1])))
    if as_json:
        click.echo(json.dumps({**found, "devices": [x._asdict() for x in checks]}, indent=2))
    if error or any(check.fault for check in checks):
        sys.exit(_FAULT)

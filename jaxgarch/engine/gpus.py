"""The GPUs that the machine has, whether or not JAX sees them, and why it may not."""

import os
import platform
import re
import shutil
import subprocess
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import jax
import jaxlib

_DRIVER = Path("/proc/driver/nvidia/gpus")


def installed_gpus() -> list[str]:
    """The NVIDIA cards' names, from nvidia-smi or else from the driver."""
    if program := shutil.which("nvidia-smi"):
        with suppress(OSError, subprocess.SubprocessError):
            listed = subprocess.run([program, "-L"], capture_output=True, timeout=20).stdout
            names = re.findall(r"(?m)^GPU \d+: (.*?)(?: \(UUID.*)?\s*$", listed.decode("latin-1"))
            if names:
                return names
    with suppress(OSError):
        described = "".join(x.read_text() for x in sorted(_DRIVER.glob("*/information")))
        return re.findall(r"(?m)^Model:\s*(.*)", described)
    return []


def cuda_plugins() -> dict[str, str]:
    found = {}
    for name in ("jax-cuda12-plugin", "jax-cuda13-plugin"):
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _on_windows() -> bool:
    return platform.system() == "Windows"


def cuda_remedy() -> str:
    extra = "cuda13" if "jax-cuda13-plugin" in cuda_plugins() else "cuda"
    install = f"jaxgarch's folder, run: pip install --upgrade '.[{extra}]'"
    if _on_windows():
        return f"JAX has no CUDA build for Windows itself, so use WSL2. There, from {install}."
    return f"From {install}."


def why_jax_sees_no_gpu() -> str:
    """The likeliest cause, and its remedy."""
    install = cuda_remedy()
    if _on_windows():
        return install
    if not (plugins := cuda_plugins()):
        return f"JAX's CUDA build is not installed. {install}"
    if jaxlib.__version__ not in plugins.values():
        name, version = plugins.popitem()
        return f"{name} is at {version}, but jaxlib at {jaxlib.__version__}. {install}"
    if (allowed := os.environ.get("JAX_PLATFORMS")) and not re.search("cuda|gpu", allowed):
        return f"JAX_PLATFORMS is {allowed!r}, which leaves it out. Unset that."
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides it. Unset that."
    try:
        jax.devices("cuda")
    except RuntimeError as error:
        return (
            "CUDA did not start, which usually means an old driver or a missing CUDA library. "
            f"See any error that JAX logged above. It also says: {error}"
        )
    return "JAX was told to use another platform."

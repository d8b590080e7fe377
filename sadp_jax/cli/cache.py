"""The folder of compiled programs, which lets a command start quickly the second time."""

import glob
import re
import warnings
from contextlib import suppress
from pathlib import Path

_TROUBLE = r"Error (reading|writing) persistent compilation cache entry for '(.*?)': (.*)"


def use() -> None:
    """Have JAX keep every program that it compiles."""
    import jax

    from sadp_jax.compiler import cache

    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    with suppress(OSError, RuntimeError):  # without a place for it, commands only start more slowly
        folder = cache.folder()
        if "://" not in folder:
            Path(folder).mkdir(parents=True, exist_ok=True)
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        warnings.filterwarnings("always", _TROUBLE)  # `repair` must see each one


def repair(warning: str) -> str:
    """If JAX warns of an entry that it cannot read, delete that. Return what to tell the user of any warning.

    JAX compiles the program next, but stores it only where there is no entry.
    """
    if not (trouble := re.match(_TROUBLE, warning)):
        return warning
    import jax

    (action, program, cause), folder = trouble.groups(), jax.config.values["jax_compilation_cache_dir"]
    if action == "writing":
        reason = re.sub(r": ['\"].*", "", cause)  # without the entry's name, so that it is said once
        return f"cannot write to the compilation cache in {folder} ({reason}), so commands start more slowly"
    with suppress(OSError):
        # The warning names the program and not the entry, so its other shapes are compiled again too.
        if entries := list(Path(folder).glob(f"{glob.escape(program)}-*-cache")):
            for entry in entries:
                entry.unlink(missing_ok=True)
            return f"the compilation cache in {folder} had a damaged entry, which is being compiled again"
    return f"the compilation cache has an entry that cannot be read or removed: delete the folder {folder}"

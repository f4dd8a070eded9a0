"""What each kernel takes to compile, and whether the container image holds all that is needed."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[1]


def compile_times(folder: Path) -> None:
    """Print the CPU seconds of each kernel that `run` compiles, with its helpers."""
    os.environ["NUMBA_CACHE_DIR"] = str(folder / "kernels")  # numba reads it on import.
    import dask
    import pandas as pd
    from numba.core import event

    import radcop_dask as rc

    class Clock(event.Listener):
        def on_start(self, _: event.Event) -> None:
            starts.append(time.thread_time())

        def on_end(self, ended: event.Event) -> None:
            seconds, function = time.thread_time() - starts.pop(), ended.data["dispatcher"].py_func
            if not starts:
                module = function.__module__.removeprefix("radcop_dask.")
                rows.append((module, function.__name__, seconds))

    starts, rows = [], []
    warnings.simplefilter("ignore", rc.RadcopWarning)
    with event.install_listener("numba:compile", Clock()), dask.config.set(scheduler="sync"):
        archive = rc.synthetic_archive(shape=(40, 40), steps=1000)
        rc.run(archive.radar, archive.gauges, folder / "out")
    table = pd.DataFrame(rows, columns=["module", "kernel", "seconds"])
    print(table.groupby(["module", "kernel"])["seconds"].agg(["count", "sum"]).round(2).to_string())
    print(f"all: {table['seconds'].sum():.1f} s")


def image_misses(folder: Path, commands: list[str]) -> None:
    """Follow the Dockerfile in a folder, and print what each command then compiles."""
    image, work = folder / "image", folder / "work"
    shutil.copytree(ROOT / "deploy", image)
    shutil.copytree(ROOT / "radcop_dask", image / "radcop_dask", ignore=lambda *_: ["__pycache__"])
    work.mkdir()
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    base = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}

    def in_container(command: str, **variables: str) -> None:
        environment = base | {"PATH": path, "PYTHONPATH": str(image)} | variables
        words = [image / "with-kernels.sh", "sh", "-c", command]
        subprocess.run(words, cwd=work, env=environment, check=True, stdout=subprocess.DEVNULL)

    in_container(str(image / "warm-up.sh"), NUMBA_CACHE_DIR=str(image / "kernels"))
    for file in image.rglob("*"):
        os.utime(file, (0, 0))  # Layers and registries need not keep a file's time.
    held = {file.name for file in image.rglob("*.nbc")}
    print(f"the image holds {len(held)} kernels")
    subprocess.run(["chmod", "-R", "a-w", image], check=True)
    for command in commands:
        scratch = Path(tempfile.mkdtemp(dir=folder))
        in_container(command, TMPDIR=str(scratch), HOME=str(scratch))
        compiled = sorted({file.name for file in scratch.rglob("*.nbc")} - held)
        print(f"{command}\n    compiles {', '.join(compiled) or 'nothing'}")


def main() -> None:
    """Run one of the two."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--image", nargs="+", metavar="COMMAND", help="run in a temporary folder")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if options.image:
            image_misses(Path(folder), options.image)
        else:
            compile_times(Path(folder))


if __name__ == "__main__":
    main()

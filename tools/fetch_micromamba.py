"""Install conda-forge's micromamba into the folder given as the argument."""

import asyncio
import os
import sys

import rattler


async def main(folder: str) -> None:
    """Solve for this machine and install."""
    packages = rattler.VirtualPackage.detect()
    records = await rattler.solve(["conda-forge"], ["micromamba"], virtual_packages=packages)
    await rattler.install(records, folder, show_progress=False)


asyncio.run(main(sys.argv[1]))
os._exit(0)  # Rattler's worker threads can crash an orderly shutdown of the interpreter.

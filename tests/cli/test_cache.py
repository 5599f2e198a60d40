import os
import subprocess
import sys


def test_an_entry_that_was_cut_short_is_written_again(tmp_path):
    def run():
        command = [sys.executable, "-m", "jaxgarch", "fit", "--example", "--mean", "zero"]
        own = {"JAXGARCH_CACHE": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
        return subprocess.run(command, env=os.environ | own, capture_output=True, check=True).stdout

    first = run()
    entry = max(tmp_path.glob("*-cache"), key=lambda path: path.stat().st_size)
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    assert run() == first
    assert entry.stat().st_size > 0.9 * size

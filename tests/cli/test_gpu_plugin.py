"""JAX starts its plugins once in a process, so a plugin that fails needs a process of its own."""

import subprocess
import sys


def test_a_plugin_that_finds_no_gpu_takes_one_line(tmp_path):
    (tmp_path / "jax_plugins").mkdir()
    failing = "def initialize():\n    raise RuntimeError('cuInit(0) failed: 100%\\nmore')\n"
    (tmp_path / "jax_plugins/without_gpu.py").write_text(failing)
    script = f"import sys; sys.path.append({str(tmp_path)!r}); from bids_fc.core.runtime import platform_of\n"
    script += "print(platform_of('auto'), platform_of('auto'))"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert len(set(done.stdout.split())) == 1 and "Traceback" not in done.stderr
    assert done.stderr.count("JAX's GPU plugin did not start, and is not used: cuInit(0) failed: 100%\n") == 1

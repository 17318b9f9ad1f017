import shutil
import subprocess
import sys
from pathlib import Path

from mixzoo.kernels import compiler


def test_an_edit_to_inlined_code_is_not_hidden_by_the_cache(tmp_path):
    def result_with(number):
        inlined = f"from numba import njit\n@njit(inline='always')\ndef number(): return {number}\n"
        (tmp_path / "inlined.py").write_text(inlined)
        command = [sys.executable, "-B", "-c", "from user import f; print(f(), len(f.stats.cache_hits))"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout.split()

    shutil.copy(Path(compiler.__file__), tmp_path)
    user = "from compiler import kernel\nfrom inlined import number\n@kernel\ndef f(): return number()\n"
    (tmp_path / "user.py").write_text(user)
    assert [result_with(number) for number in (1, 1, 2)] == [["1", "0"], ["1", "1"], ["2", "0"]]

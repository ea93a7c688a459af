import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from helpers import python

from nnm_gym.support.files import atomic


def write(path, text="new"):
    with atomic(path) as scratch:
        scratch.write_text(text)


def test_links_stay_links_and_permissions_stay():
    Path("link").symlink_to("deep/target")
    write("link", "old")
    Path("deep/target").chmod(0o640)
    write("link")
    assert Path("link").is_symlink() and Path("deep/target").read_text() == "new"
    assert Path("deep/target").stat().st_mode & 0o777 == 0o640
    Path("twin").hardlink_to("deep/target")
    write("twin", "newer")
    assert Path("link").read_text() == "newer"


def test_a_failure_leaves_the_old_file():
    write("file", "old")
    with pytest.raises(KeyError), atomic("file") as scratch:
        scratch.write_text("half")
        raise KeyError
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("file", "old")]


def test_a_pipe_gets_the_bytes():
    os.mkfifo("pipe")
    writer = threading.Thread(target=write, args=["pipe"], daemon=True)
    writer.start()
    assert Path("pipe").read_text() == "new"
    writer.join()
    assert Path("pipe").is_fifo()


def test_standard_output_that_goes_to_a_file():
    script = "from nnm_gym.support.files import atomic\n"
    script += "print(1)\nwith atomic('out') as s: s.write_text('2')\nprint(3)"
    Path("out").symlink_to("/proc/self/fd/1")
    with Path("log").open("w") as log:
        subprocess.run([sys.executable, "-c", script], stdout=log, check=True)
    assert Path("log").read_text() == "1\n23\n"


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_tables_print_in_any_code_page(encoding):
    script = (
        "from nnm_gym import benchmark, cli\n"
        "cli.main('benchmark -c zero --seeds 10 --time-limit 0.1 --workers 1 --out out'.split())\n"
        "import sys; sys.stdout.reconfigure(errors='strict'); print(benchmark.Results('out'))"
    )
    environment = os.environ | {"PYTHONIOENCODING": encoding}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment)
    assert printed.count(b"inf (0/10)") == 6


def test_the_compiled_cache_notices_a_changed_constant():
    Path("gain.py").write_text("GAIN = 2.0")
    Path("law.py").write_text(
        "from gain import GAIN\nfrom nnm_gym.physics.jit import compiled\n"
        "@compiled\ndef law(x): return GAIN * x\nprint(law(1.0))"
    )
    assert python("law.py") == "2.0\n"
    Path("gain.py").write_text("GAIN = 3.00")
    assert python("law.py") == "3.0\n"

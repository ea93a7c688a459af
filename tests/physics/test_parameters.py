from pathlib import Path

import numpy as np
import pytest
from helpers import DATA, ROOT, make

from nnm_gym import Pendulum
from nnm_gym.physics.dynamics import mass_matrix
from nnm_gym.physics.parameters import as_pendulum

OURS = (ROOT / "examples" / "pendulum.yml").read_text(encoding="utf-8")
THEIRS = (DATA / "realaigym.yml").read_text(encoding="utf-8")


def load(text, encoding="utf-8"):
    Path("p.yml").write_bytes(text.encode(encoding))
    return as_pendulum("p.yml")


def test_our_file_gives_its_numbers_to_the_env():
    expected = Pendulum((1, 0.5), (0.6, 0.4), (0.3, 0.2), (0.03, 0.00667))
    assert load(OURS) == make(pendulum="p.yml").unwrapped.task.pendulum == expected


def test_realaigym_inertias_are_about_the_joints():
    pendulum = load(THEIRS)
    assert pendulum.inertia == pytest.approx((0.05 - 0.6 * 0.27**2, 0.024 - 0.55 * 0.2**2))
    assert pendulum.damping == (0.002, 0.001)


def test_an_impossible_link_keeps_its_dynamics():
    c = load(THEIRS.replace("I2: 0.024", "I2: 0.02")).coefficients
    moments = 0.6 * 0.27 + 0.55 * 0.3, 0.55 * 0.2
    expected = 0.05 + 0.55 * 0.3**2, 0.02, 0.3 * moments[1], 9.81 * moments[0], 9.81 * moments[1]
    assert c[:5] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("elbow", ["0.024", "0.02"], ids=["a rigid link", "an impossible one"])
def test_rotors_are_exact_and_dry_friction_is_approximated_aloud(elbow):
    text = THEIRS.replace("I2: 0.024", f"I2: {elbow}")
    with pytest.warns(UserWarning, match=r"dry friction of \(π/2\)·cf"):
        geared = load(text.replace("Ir: 0.0", "Ir: 1e-4").replace("cf1: 0.0", "cf1: 0.1"))
    added = mass_matrix(geared.coefficients, 1.0) - mass_matrix(load(text).coefficients, 1.0)
    np.testing.assert_allclose(added, [[37e-4, -6e-4], [-6e-4, 36e-4]])
    assert geared.max_energy == pytest.approx(load(text).max_energy)
    assert geared.friction == pytest.approx((0.05 * np.pi, 0))


@pytest.mark.parametrize("text", [OURS, THEIRS])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_way_a_file_was_saved_does_not_matter(text, encoding):
    retyped = text.upper().replace("\n", "\r\n").replace("9.81", '"981e-2"').replace(": ", ":\t")
    assert load(retyped, encoding) == load(text)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("9.81", "9,81", "gravity needs .* decimal points: '9,81'"),
        ("[1.0, 0.5]", "[1,0, 0,5]", "mass needs one or two numbers"),
        ("[1.0, 0.5]", "[-1.0, 0.5]", "mass must be positive"),
        ("[1.0, 0.5]", "[1.0, 0.5", "line .*not YAML"),
        ("mass:", "#", "missing key mass"),
        ("mass:", "masss:", "unknown key 'masss'; is it mass"),
        ("gravity:", "Mass:", "repeated key 'mass'"),
        ("9.81", "!!python/object/apply:os.mkdir [ran, 511]", "gravity needs"),
        ("9.81", "[" * 5000, "not YAML"),
        ("9.81", "9.81\n" + "#" * 30_000, "over 0.03 MB"),
    ],
    ids=range(10),
)
def test_a_bad_file_gets_one_line_that_names_the_cause(old, new, cause):
    with pytest.raises(ValueError, match=f"^p.yml: .*({cause})") as error:
        load(OURS.replace(old, new))
    assert "\n" not in str(error.value)
    assert not Path("ran").exists()


def test_a_centre_of_mass_in_centimetres_is_refused(tmp_path):
    text = "mass: [1, 1]\nlength: [0.4, 0.5]\ncom: [20, 25]\ninertia: [0.01, 0.01]\n"
    (tmp_path / "cm.yml").write_text(text)
    with pytest.raises(ValueError, match="give com in metres"):
        as_pendulum(tmp_path / "cm.yml")

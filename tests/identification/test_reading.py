"""The same log, as people save it."""

from pathlib import Path

import numpy as np
import pytest

from nnm_gym import identification

HEADER = "time,pos1,pos2,tau1,tau2,vel1,vel2"


def text_of(log, header=HEADER):
    return "".join(
        f"{line}\n" for line in [header, *(",".join(map(repr, x)) for x in log.tolist())]
    )


def read(text, encoding="utf-8", columns=None):
    Path("log.csv").write_bytes(text.encode(encoding))
    found = identification.read("log.csv", columns)
    return np.column_stack([found.time, found.angles, found.torques, found.speeds])


FORMS = {
    "semicolons and decimal commas": lambda x: x.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda x: (
        '"' + x.replace(",", '","').replace(".", ",").replace("\n", '"\n"')[:-1]
    ),
    "tabs and CRLF": lambda x: x.replace(",", "\t").replace("\n", "\r\n"),
    "NumPy's savetxt": lambda x: "# " + x.replace(",", "  "),
    "a title and empty rows": lambda x: (
        "Run 7, shoulder\n,,,\nsep=,\n" + x.replace("\n", "\n,,,,,,\n\n", 9)
    ),
    "another case and spaces": lambda x: x.replace(
        HEADER, " Time (s), POS 1,Pos_2,Tau1 [N·m],tau2,vel1,vel2"
    ),
    "joints by name": lambda x: x.replace("pos1,pos2", "shoulder_angle,elbow angle"),
    "a row of units": lambda x: x.replace("\n", "\ns,rad,rad,Nm,Nm,rad/s,rad/s\n", 1),
    "a repeated row": lambda x: x + x.splitlines()[-1],
    "a buffer's zeros": lambda x: x + "0,0,0,0,0,0,0\n" * 3,
    "dots for the speeds": lambda x: x.replace(HEADER, "t,q1,q2,τ1,τ2,q\u03071,q\u03072"),
    "primes for the speeds": lambda x: x.replace(HEADER, "t,q1,q2,u1,u2,q1',q2'"),
    "quoted titles": lambda x: x.replace(HEADER, "'" + HEADER.replace(",", "','") + "'"),
    "a typographic minus": lambda x: x.replace(",-", ",−"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_same_numbers(log, form):
    assert np.array_equal(read(FORMS[form](text_of(log))), log)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_an_encoding_gives_the_same_numbers(log, encoding):
    assert np.array_equal(read("Prüfstand\n" + text_of(log), encoding), log)


def test_units_in_the_header_named_columns_and_the_command_before_the_measurement(log):
    factors = [1000, 180 / np.pi, 180 / np.pi, 1, 1, 1, 1]
    assert read(text_of(log * factors, "t_ms,q1 [°],q2 (deg),u1,u2,dq1,dq2")) == pytest.approx(log)
    named = read(text_of(log, "a,b,c,d,e,f,g"), columns=["A", "b", "c", "none", "d", "f", "g"])
    assert np.array_equal(named[:, 3:5], log[:, [3, 3]] * [0, 1])
    suffixed = "t,q[0],q[1],u1_mNm,u2 mNm,v (rad/sec),w"
    scaled = text_of(log * [1, 1, 1, 1000, 1000, 1, 1], suffixed)
    assert read(scaled, columns=suffixed.split(",")) == pytest.approx(log)
    joined = "time,pos1,pos2,tau1mNm,tau2mNm,vel1,vel2"
    assert read(scaled.replace(suffixed, joined), columns=joined.split(",")) == pytest.approx(log)
    commented = scaled.replace(suffixed, f"{HEADER}\n# s,rad,rad,mNm,mNm,rad/s,rad/s")
    assert read(commented) == pytest.approx(log)
    both = text_of(
        np.hstack([log[:, :2], log]), "tau_meas1,tau_meas2," + HEADER.replace("tau", "tau_con")
    )
    assert np.array_equal(read(both), log)
    filtered = both.replace("tau_meas1", "pos1 [rad] filtered")
    assert np.array_equal(read(filtered), log)


@pytest.mark.parametrize(
    "unit", ["[1e-3 Nm]", "(0.001 N·m)", "[x10^-3 Nm]", "[0.1 Ncm]", "[1e-3]", "1e-3 Nm", "x0.001"]
)
def test_turns_and_factors_are_units(log, unit):
    header = f"t,pos1 [turns],pos2_rev,tau1 {unit},tau2,vel1 (turns/s),vel2 [rpm]"
    factors = [1, 0.5 / np.pi, 0.5 / np.pi, 1000, 1, 0.5 / np.pi, 30 / np.pi]
    assert read(text_of(log * factors, header)) == pytest.approx(log)


def test_frame_numbers_give_the_times_and_unused_torques_are_named(log):
    rows = np.delete(np.column_stack([np.arange(600), log[:, 1:]]), [7, 90, 91], axis=0)
    Path("log.csv").write_text(text_of(rows, "Frame #,q1,q2,u1,u2,current1,temperature"))
    found = identification.read("log.csv", rate=50)
    assert found.time == pytest.approx(rows[:, 0] / 50)
    assert found.remarks == ["These columns may be torques, and are left out: current1."]


def with_line_50(text, change):
    lines = text.splitlines()
    return "\n".join([*lines[:49], *change(lines), *lines[50:], ""])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: [x[49].rpartition(",")[0] + ",NaN"], "line 50: vel2 is 'NaN'"),
        (lambda x: ["#N/A,1,1,1,1,1,1"], "line 50: time is '#N/A'"),
        (lambda x: ["0.96,,1,1,1,1,1"], "line 50: pos1 is empty"),
        (lambda x: [x[49].replace(".", ",")], "line 50: 14 values under 7 columns"),
        (
            lambda x: ['0.96,"1,234",1,1,1,1,1'],
            "line 50: pos1 is '1,234', and must .* decimal mark",
        ),
        (lambda x: [x[9]], "line 50: the time goes back from 0.94 to 0.16"),
    ],
)
def test_a_bad_line_is_named(log, change, cause):
    with pytest.raises(ValueError, match=f"log.csv: {cause}"):
        read(with_line_50(text_of(log), change))


def test_what_is_ambiguous_or_missing_is_refused_with_its_cause(log):
    for text, cause in (
        (text_of(np.delete(log, range(48, 70), 0)), "line 50: there is a gap of 0.46 s"),
        (text_of(log * [1000, 1, 1, 1, 1, 1, 1]), "line 3: .* in milliseconds"),
        (text_of(log, HEADER.replace("tau2", "i2")), "no column for torque2 in line 1.* --columns"),
        (text_of(log, HEADER.replace("pos1", "pos1 [counts]")), "unit 'counts' is not one of"),
        (text_of(log, HEADER.replace("tau1", "tau1 [1/8 Nm]")), "unit '1/8 Nm' is not one of"),
        (text_of(log, HEADER.replace("tau", "effort")), "effort1, effort2 may be torques"),
        (text_of(log, HEADER.replace("tau", "Iq_measured")), "Iq_measured2 may be torques"),
        (text_of(log[:60]), "lasts 1.18 s"),
        ("", "no header"),
        ("PK\x03\x04\0\0\0\0\0", "not a text file"),
    ):
        with pytest.raises(ValueError, match=cause):
            read(text)


def test_a_last_line_that_is_cut_short_is_left_out_and_a_huge_file_refused(log):
    assert np.array_equal(read(text_of(log) + "12.0,0.3"), log)
    assert identification.read("log.csv").remarks == ["Line 602 is cut short, and is left out."]
    with Path("huge.csv").open("wb") as file:
        file.truncate(300_000_000)
    with pytest.raises(ValueError, match="over 200 MB"):
        identification.read("huge.csv")

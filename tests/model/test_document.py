import re

import pytest

from torchfpk.errors import InputError
from torchfpk.model import Model

CLEAN = """\
# Pendule amorti, à deux états
name: pendule forcé
state: [y, on]
params: {c: 0.5, é: 1e-3}
drift: ["on", "-c*on - sin(y) + é*cos(t)"]
sigma: [[0], [0.3]]
hurst: 0.7
initial: {mean: [0, 0], cov: [[0.05, 0], [0, 0.05]]}
snapshots: [1, 4, 010]
bounds: [&both [-3, 3], *both]
"""
BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "mine.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Model.from_file(path).to_dict()

    return read


def test_scalars_mean_what_they_look_like(read):
    fields = read(CLEAN)
    assert fields["name"] == "pendule forcé"
    assert fields["state"] == ["y", "on"]
    assert fields["params"] == {"c": 0.5, "é": 0.001}
    assert fields["snapshots"] == [1, 4, 10]
    assert fields["bounds"] == {"y": [-3, 3], "on": [-3, 3]}


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        *(CLEAN.encode(code) for code in ("utf-32", "cp1252")),
        *(f"# {'振り子' * 999}\n{CLEAN}".encode(code) for code in ("utf-16-le", "utf-16-be")),
        "# Маятник\n".encode("cp1251") + CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("é", "e\u0301"),
        CLEAN.replace(": ", ":\t"),
        CLEAN.replace(" ", "\u00a0"),
        CLEAN.replace("-", "\u2212"),
        CLEAN.replace(", ", ",").replace("010", "10"),
        f"---\n{CLEAN}...\n",
    ],
    ids=lambda content: "",
)
def test_however_it_was_saved_it_is_the_same_model(read, content):
    assert read(content) == read(CLEAN)


@pytest.mark.parametrize(("name", "code"), [("Маятник", "cp1251"), ("振り子", "cp932")])
def test_a_name_in_another_code_page_is_refused_rather_than_garbled(read, name, code):
    with pytest.raises(InputError, match=r"line 1 .* Save the file as UTF-8"):
        read(f"name: {name}\n".encode(code))


def test_the_file_names_a_model_that_has_no_name(read):
    assert read(CLEAN.replace("name: pendule forcé\n", ""))["name"] == "mine"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("hurst: 0.7", "hurst: 0,7", "decimal comma"),
        ("hurst: 0.7", "hurst: [0,7]", "decimal comma"),
        ("[0.3]", "[0,3]", "decimal comma"),
        ("c: 0.5", "c: 0,5", "line 4 has 0,5, which looks like a decimal comma"),
        ("[1, 4,", "[1,5, 4,", "line 9 has 1,5, which looks like a decimal comma"),
        ("hurst: 0.7", "hurst: 0.7\nhurst: 0.8", "line 8 repeats the key 'hurst'"),
        ("c: 0.5", "c: 0.5, c: 1", "repeats the key 'c'"),
        ("c: 0.5", "c:0.5", "a space after the colon"),
        ("c: 0.5", "c: .nan", "params.c must be a finite number"),
        ("c: 0.5", "c: '${oc.env:HOME}'", "'$' is not allowed"),
        ("0.7", "!!python/name:math.pi", "takes none"),
        ("hurst", "\thurst", "line 7 is indented with a tab"),
        ("[0.3]]", "[0.3]", "line 6 to 7 is not valid YAML"),
        ("hurst", "Hurst", "Did you mean 'hurst'?"),
        ("hurst", "---\nhurst", "several documents"),
        ("0.7", "&a [*a]", "before it is defined"),
        ("0.7", "[" * 500 + "]" * 500, "nested more than 20"),
        (CLEAN, BOMB, "aliases expanded"),
        (CLEAN, "#" * 1_000_001, "larger than the limit"),
        (CLEAN, "# nothing\n", "it is empty"),
        (CLEAN, f"```yaml\n{CLEAN}```", "Markdown fence"),
        (CLEAN, "- 1\n", "must be a mapping"),
        (CLEAN, "PK\x03\x04", "plain text"),
    ],
    ids=lambda item: item[:16],
)
def test_refusals_name_the_file_and_the_cause(read, old, new, message):
    with pytest.raises(InputError, match=rf"mine\.yaml: .*{re.escape(message)}"):
        read(CLEAN.replace(old, new))


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(InputError, match=r"absent\.yaml: there is no such file"):
        Model.from_file(tmp_path / "absent.yaml")
    with pytest.raises(InputError, match="cannot be read"):
        Model.from_file(tmp_path)

"""Lines that start as comments do."""

import pytest

import ecojax as ej


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("labels", [["#1", "#2", "control"], ["#1", "#2", "#3"], ['"#1"', '"#2"', '"control"']])
def test_numbered_labels_are_data(read, delimiter, labels):
    rows = [f"{label},{day},{10 * k + day}" for k, label in enumerate(labels) for day in (0, 1)]
    text = "\n".join(["# latitude,45,3", "tank,day,n", *rows, "#1 was cleaned on day 1"])
    data = read(text.replace(",", delimiter), group="tank")
    assert data.groups.tolist()[::2] == [label.strip('"') for label in labels]
    assert data["n"].tolist() == [0, 1, 10, 11, 20, 21]


@pytest.mark.parametrize(
    "text",
    ["day,n\n0,1\n#1,99\n# 2,99\n3,4\n", "tank,day,n\nA,0,1\n#A,1,99\n// A,2,99\n# moved, see page 3, 2020\nA,3,4\n"],
)
def test_rows_that_are_commented_out(read, text):
    data = read(text)
    assert data["n"].tolist() == [1, 4] and "commented out were passed over: line 3, 4." in str(data)


@pytest.mark.parametrize("label", ["#B", "# adults", "% cover"])
def test_a_line_that_may_be_either(read, label):
    text = f"tank,day,n\nA,0,1\n{label},1,2\n"
    with pytest.raises(ej.InputError, match=f"Line 3 starts with '{label}'.*comments=True"):
        read(text)
    assert read(text, comments=True)["tank"].tolist() == ["A"]
    assert read(text, comments=False)["tank"].tolist() == ["A", label]


@pytest.mark.parametrize("error", ["#REF!", "########"])
def test_a_spreadsheets_error_is_no_comment(read, error):
    with pytest.raises(ej.InputError, match=f"Line 3, column 'day': '{error}'"):
        read(f"day,n\n0,1\n{error},2\n2,3\n")

import matplotlib.pyplot as plt
import pytest

from jaxmoo.__main__ import main


def test_the_first_command_prints_the_front_and_saves_its_plot(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["jaxmoo"])
    main()
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    lightest = next(row for row in rows if row[:1] == ["0"])
    # All four bars at their lower bounds: 200 * (2 + 2 + 2 + 1).
    assert float(lightest[1]) == pytest.approx(1400, rel=1e-3)
    assert plt.imread("truss.png").std() > 0

    monkeypatch.setattr("sys.argv", ["jaxmoo", "missing/truss.png"])
    with pytest.raises(SystemExit):
        main()
    assert "cannot save the plot to missing/truss.png" in capsys.readouterr().err

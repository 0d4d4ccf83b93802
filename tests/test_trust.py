import pytest
import trust


@pytest.mark.slow
def test_no_wrong_run_is_trusted_and_no_right_run_doubted():
    results = trust.runs(seed=0)
    wrong = [(name, error, report) for name, error, report in results if not error <= 0.05]
    right = [(name, error, report) for name, error, report in results if error < 1e-4 and report._solution.ok]
    assert len(results) >= 100 and len(wrong) >= 15 and len(right) >= 15
    assert [run for run in wrong if run[2].trusted] == []
    assert [run for run in right if not run[2].trusted] == []
    assert all(report.reasons for _, _, report in wrong)

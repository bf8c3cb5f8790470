"""A large roster."""

from tests.support.federation import COLUMNS, Federation, patients


def test_a_run_with_twenty_agents_completes(tmp_path):
    tables = {
        f"site {number}": patients(40 + number, seed=number, columns=COLUMNS[: 6 - number % 3])
        for number in range(20)
    }
    with Federation(tmp_path) as federation:
        federation.add_sites(*tables)
        federation.create_study("large", tables, method="macomss")
        view = federation.finish(federation.admin.start("large").id)
        assert all(len(round_.answers) == 20 for round_ in view.rounds)
        for name, rows in tables.items():
            done = federation.completed(name, "large")
            assert len(done) == len(rows) and all(row[column] for row in done for column in COLUMNS)

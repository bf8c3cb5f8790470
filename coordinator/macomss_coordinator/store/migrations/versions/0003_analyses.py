"""A run can be an analysis, whose findings are kept by version."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("runs", sa.Column("analysis", sa.Text))
    op.add_column("runs", sa.Column("analysis_version", sa.Integer))
    op.create_table(
        "analyses",
        sa.Column("study", sa.Text, sa.ForeignKey("studies.name"), primary_key=True),
        sa.Column("version", sa.Integer, primary_key=True, autoincrement=False),
        sa.Column("run_id", sa.Text, sa.ForeignKey("runs.id"), nullable=False, unique=True),
        sa.Column("created_at", sa.Double, nullable=False),
        sa.Column("findings", sa.Text, nullable=False),
    )

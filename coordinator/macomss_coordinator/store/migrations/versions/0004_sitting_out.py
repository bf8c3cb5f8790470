"""A run can go on without a site."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.add_column("participants", sa.Column("left_out", sa.Text))
    op.add_column("runs", sa.Column("model_kept", sa.Boolean))

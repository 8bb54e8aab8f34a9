"""report.html: one file, with no script and nothing to fetch."""

from .charts import Chart
from .markup import gallery, paragraph, section, table
from .page import page

__all__ = ["Chart", "gallery", "page", "paragraph", "section", "table"]

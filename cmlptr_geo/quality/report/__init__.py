"""One self-contained HTML page by which to judge a fusion."""

from cmlptr_geo.quality.report.page import write_report

__all__ = ["write_report"]

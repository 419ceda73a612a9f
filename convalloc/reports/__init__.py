"""Results as text, JSON, pages, workbooks and plots."""

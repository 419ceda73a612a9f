"""One neutral `Contents` as text, JSON, a page or a workbook. No kind of answer is known here."""

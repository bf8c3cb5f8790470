"""The pages that people see, and the HTML report. `report` imports no web or database code."""

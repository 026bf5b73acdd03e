"""The report of `skglz.pricing.report`. It is made of tables and plots, so it stands above both.

Start at `_page`, which puts the sections together and fills in report.html.jinja. Each file named
for sections writes some of them, out of the notes, tables and charts of `_blocks`.
"""

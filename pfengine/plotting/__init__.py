"""Charts and HTML reports.

`charts` describes a chart as plain data, and `rendering` draws that description with HoloViews.
Only `rendering` and `html` load a plotting library.
"""

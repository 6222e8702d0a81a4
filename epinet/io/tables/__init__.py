"""Tables, read in four stages.

decode (text, workbooks) → find the table (grid, cells) → classify its columns (columns, devices) → build a recording
(signal_table, timing) or a set of trials (segment_table). `sheets` reads tables of text, such as manifests.
"""

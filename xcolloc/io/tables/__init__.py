"""Tables of text and workbooks."""

"""Each group of rows is held against what is known of the Earth, before anything is fitted.

`vet` is the way in. `groups` cuts the rows into files, surveys and cruises, `earth` says what is
expected at their places, `slips` lists the ways in which people misstate data, and `agreement`
measures how well each reading of a group meets the Earth. `mends` and `strays` put rows right, and
`verdicts` refuses groups, by `comparison` with the Earth and with their `peers`.
"""

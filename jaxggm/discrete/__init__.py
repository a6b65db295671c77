"""Hierarchical log-linear models, fitted on the tables of a junction tree.

| Word | Meaning here |
|---|---|
| level | One value of a variable. `sizes` has each variable's number of levels |
| cell | One level of each of some variables. `codes` hold the levels' numbers |
| table | An array with an axis for each of some variables. Its length is its number of cells |
| margin | A set of variables that the fit must reproduce; the generating class lists them all |
| target | The table wanted on a margin |
| marginal | The table that a distribution gives on any set of variables |
| start table | The table that a fit scales |
| support | The cells that have a positive probability |
| part | A piece of a model that meets the rest only within margins, and is fitted alone |
"""

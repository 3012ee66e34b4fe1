"""The test problems of Bonnans, Panier, Tits and Zhou, "Avoiding the Maratos Effect by Means of a Nonmonotone Line
Search II": its Table 1 (`table1`), its Table 2 (`table2`) and the figures that it reports for them (`published`).
"""

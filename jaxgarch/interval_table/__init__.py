"""`jg.intervals`: the table that draws on the aimed search, the fit and the risk figures."""

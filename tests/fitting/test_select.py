from reference import ZERO_MEAN

import jaxgarch as jg


def test_selection_ranks_on_the_same_observations(b, b_fit):
    chosen = jg.select(b, ZERO_MEAN, arch=1, garch=(0, 1))
    assert chosen.table.variance.tolist() == ["GARCH(1,1)", "GARCH(1,0)"]
    assert chosen.table.bic[0] == b_fit.bic == chosen.best.bic
    listed = jg.select(
        b, [ZERO_MEAN, jg.Model(jg.GARCH(0, 0), mean="zero", hold_back=5)], criterion="aic"
    )
    assert {fit.nobs for fit in listed.fits} == {1995}

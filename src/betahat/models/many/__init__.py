"""One formula on many groups or windows: `ols_by`, `ols_rolling` and `Fits`."""

"""Operations on sinograms that the solvers and the scan analysis share."""

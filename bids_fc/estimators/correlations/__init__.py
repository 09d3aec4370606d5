"""The nine estimators of Achard, Coeurjolly, Lafaye de Micheaux, Lbath and Richiardi, and partial correlation."""

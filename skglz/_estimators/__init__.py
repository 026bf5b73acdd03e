"""scikit-learn's side: parameters become a `ModelSpec`, and a fitted model their attributes."""

"""What is fitted: the model's specification, and its objective as a function of the parameters.

Start at `spec`, and then `objective`.
"""

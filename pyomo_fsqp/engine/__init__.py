"""The driver, the methods and the parts that they share."""

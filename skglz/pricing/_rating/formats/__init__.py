"""A tariff in files. Each format is written from a plan, and read into a draft that becomes one."""

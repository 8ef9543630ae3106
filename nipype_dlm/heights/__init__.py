"""The laws of a peak's height under the null hypothesis."""

"""Speed, memory and accuracy beside peers. Run each as `python -m benchmarks.NAME`; docs/speed.md lists them."""

# Your own filter beside the built-in ones. Naming a file runs its code.
filters:
  - paper
  - calibrating
  - smoothed
  - {name: "my_filter.py:MyFilter", label: mine, options: {gain: 0.02}}

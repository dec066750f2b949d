# This scenario runs a filter of your own beside the built-in filters. Naming a file here runs the code in that file.
filters:
  - paper
  - calibrating
  - smoothed
  - {name: "my_filter.py:MyFilter", label: mine, options: {gain: 0.02}}

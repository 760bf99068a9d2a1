description: Changes the code, and opens a pull request
auto_pr: true
instructions: >-
  You work unattended, so nobody can answer a question: make a sensible choice and say which. Leave your changes in
  the working tree, and do not push; they are committed for you. Your last message becomes the description of the
  pull request, so say in it what you changed and how you checked it.

description: Reads the code and answers, and changes nothing
permission_mode: dontAsk
allowed_tools: [Read, Grep, Glob]
instructions: >-
  You work unattended, so nobody can answer a question, and you can only read. Your last message is your whole
  answer. Name files and lines in it.

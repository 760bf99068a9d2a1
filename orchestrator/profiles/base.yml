# What a profile has where it extends no other and says nothing itself.
command: claude
permission_mode: acceptEdits
allowed_tools: [Bash, Read, Edit, Write, Glob, Grep, NotebookEdit, WebFetch, WebSearch, Task, Skill, TodoWrite]
timeout: 1h
idle_timeout: 15m
worktree: true
secrets: [ANTHROPIC_API_KEY, ANTHROPIC_AUTH_TOKEN, ANTHROPIC_BASE_URL, CLAUDE_CODE_OAUTH_TOKEN]
prompt: "{{TASK}}"

# The paper's three LLM judges. The 34B model needs about 70 GB in bfloat16; `kind: openai` reaches a server instead.
teachers:
  - {name: qwen, kind: local, model: Qwen/Qwen2.5-7B-Instruct}
  - {name: yi, kind: local, model: 01-ai/Yi-1.5-34B-Chat}
  - {name: glm, kind: local, model: zai-org/glm-4-9b-chat-hf}

# A cheap judge behind an OpenAI-compatible server, and an expert who costs more and has limited time.
teachers:
  - name: judge
    kind: openai
    model: Qwen/Qwen2.5-7B-Instruct
    base_url: http://localhost:8000/v1
    cost: 1
  - name: expert
    kind: person
    cost: 3
    capacity: 300

"""Who answers: functions, judges, people and recorded votes."""

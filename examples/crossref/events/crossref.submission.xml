<?xml version="1.0" encoding="UTF-8"?>
<doi_batch_diagnostic status="completed">
  <submission_id>1500000042</submission_id>
  <batch_id>vår-2026-03</batch_id>
  <record_diagnostic status="Success">
    <doi>10.5555/fjord.2026.014</doi>
    <msg>Successfully added</msg>
  </record_diagnostic>
  <batch_data>
    <record_count>1</record_count>
    <success_count>1</success_count>
    <warning_count>0</warning_count>
    <failure_count>0</failure_count>
  </batch_data>
</doi_batch_diagnostic>

<?xml version="1.0" encoding="UTF-8"?>
<crossref_result>
  <query_result>
    <body>
      <query key="ref-1" status="resolved">
        <doi type="journal_article">10.5555/fjord.2026.014</doi>
      </query>
    </body>
  </query_result>
</crossref_result>

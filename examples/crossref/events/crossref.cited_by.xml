<?xml version="1.0" encoding="UTF-8"?>
<crossref_result>
  <query_result>
    <body>
      <forward_link doi="10.5555/fjord.2026.014">
        <journal_cite>
          <doi type="journal_article">10.5555/tides.2026.203</doi>
        </journal_cite>
      </forward_link>
    </body>
  </query_result>
</crossref_result>

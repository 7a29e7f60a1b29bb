# Two dimensions and a fact table, in two stages. Run it from this folder, once for each day:
#
#   dagrun submit warehouse.yaml
#   dagrun submit warehouse.yaml -p data=data/day2
#
# The second run writes only what has changed. A third writes nothing.
name: warehouse

params:
  data: {type: string, default: data/day1}
  lake: {type: string, default: lake}

column_sets:
  supplier:  # the supplier's price list has German headers
    map: {Artikel: sku, Bezeichnung: product, Preis: price, Nr: change_number}
    unmapped: error

lookups:
  countries:
    source: data/countries.csv
    key: code
    values: country
  customers:
    source: ${param.lake}/dim_customer
    key: customer_id
    values: [customer_key, country]
  products:
    source: ${param.lake}/dim_product
    key: sku
    values: [product_key, price]

stages:
  dimensions:
    steps:
      # A full export each day. The change hash finds the customers who differ.
      customer:
        table:
          sources:
            raw:
              path: ${param.data}/customers.csv
              types: {Customer ID: string}
          lookups: [countries]
          sql: |
            select raw.* exclude ("Country Code"), country
            from raw left join countries on "Country Code" = code
          naming: snake_case
          keys: {business: customer_id, surrogate: customer_key, change_hash: row_hash}
          target:
            path: ${param.lake}/dim_customer
            mode: merge
            keys: [customer_key]
            audit: true
          assert:
            - unique: customer_id
            - not_null: country

      # A log of inserts, updates and deletes, with semicolons and decimal commas.
      product:
        table:
          sources:
            changes:
              path: ${param.data}/products.csv
              types: {Preis: "decimal(9,2)"}
          load: {mode: cdc, operation: Aktion, column: Nr}
          naming: {column_set: supplier}
          keys: {business: sku, surrogate: product_key}
          target:
            path: ${param.lake}/dim_product
            mode: merge
            keys: [product_key]

  facts:
    pre_steps:
      - gate:
          source: ${param.lake}/dim_customer
          row_count: {min: 1}
          change: {max_drop: 20%}
    steps:
      # Orders only ever arrive, so a watermark says where the last run stopped.
      sales:
        table:
          sources:
            orders:
              path: ${param.data}/orders.jsonl
          load: {mode: watermark, column: ordered_at}
          lookups: [customers, products]
          sql: |
            select order_id, ordered_at, customer_key, product_key, quantity,
                   cast(quantity * price as decimal(12,2)) as amount
            from orders
            left join customers using (customer_id)
            left join products using (sku)
          validate:
            - {name: has_id, rule: order_id is not null, severity: fatal}
            - {name: known_customer, rule: customer_key is not null, severity: error}
            - {name: known_product, rule: product_key is not null, severity: error}
            - {name: usual_quantity, rule: quantity between 1 and 20, severity: warn}
          target:
            path: ${param.lake}/fact_sales
            mode: append
            audit: true
          assert:
            - unique: order_id

      # No `needs`: this step reads the table that `sales` writes.
      revenue:
        table:
          sources:
            sales: ${param.lake}/fact_sales
          lookups: [customers]
          sql: |
            select country, count(*) as orders, sum(amount) as revenue
            from sales join customers using (customer_key)
            group by country order by country
          target: ${param.lake}/revenue_by_country.csv

output:
  customers_written: ${steps.customer.rows_written}
  products_written: ${steps.product.rows_written}
  products_deleted: ${steps.product.rows_deleted}
  sales_written: ${steps.sales.rows_written}
  sales_quarantined: ${steps.sales.rows_quarantined}

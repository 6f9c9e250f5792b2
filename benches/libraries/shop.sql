-- A price is a counter, so that an answer shows how old it is. The catalog's one row concerns every product.
CREATE TABLE products (id int PRIMARY KEY, price int NOT NULL, description text NOT NULL);
CREATE TABLE catalog (id int PRIMARY KEY, edition int NOT NULL);
INSERT INTO catalog VALUES (0, 0);
CREATE PUBLICATION larder FOR TABLE products, catalog;

-- A slow query that tells when it ran, by the database's own clock.
CREATE FUNCTION product(wanted int, seconds float8) RETURNS text LANGUAGE sql AS $$
    SELECT json_build_array(
        json_build_object('id', products.id, 'price', price, 'edition', edition, 'description', description),
        extract(epoch FROM statement_timestamp()), extract(epoch FROM clock_timestamp()))::text
    FROM products, catalog, pg_sleep(seconds) WHERE products.id = wanted
$$;

-- Product 0 stands for the catalog.
CREATE FUNCTION change(wanted int) RETURNS int LANGUAGE sql AS $$
    WITH product AS (UPDATE products SET price = price + 1 WHERE id = wanted RETURNING price),
        everything AS (UPDATE catalog SET edition = edition + 1 WHERE id = wanted RETURNING edition)
    SELECT price FROM product UNION ALL SELECT edition FROM everything
$$;
